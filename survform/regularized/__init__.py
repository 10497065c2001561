"""The lasso and the elastic net, for any model whose likelihood depends on x'b alone."""
