"""The paper's algorithms as printed, its coupling bound and its variational baseline."""
