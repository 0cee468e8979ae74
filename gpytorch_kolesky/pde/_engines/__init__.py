"""The two methods that solve F(z) = 0, and the interface in `base` through which all else uses them."""
