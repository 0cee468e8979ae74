"""What every compiled loop stands on: the decorator, SIMD lanes, threads, small dense algebra."""
