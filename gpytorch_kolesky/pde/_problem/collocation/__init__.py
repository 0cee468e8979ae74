"""A problem on points: the fields' latent rows z, and all residuals as one function F(z)."""
