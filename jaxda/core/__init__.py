"""How a problem is described: system, observations, priors, covariances and geometry."""
