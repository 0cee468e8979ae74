"""GPs under any likelihood of one latent value a row, by expectation propagation (EP)."""
