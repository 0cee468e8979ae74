"""The factor's columns for kernels of values, from several blocks at once: one in each SIMD lane."""
