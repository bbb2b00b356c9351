"""Which inputs matter: the estimators that `sparse_sgld.regression` exports, and their parts."""
