"""Multiple imputation of missing covariates, and the pooling of its fits."""
