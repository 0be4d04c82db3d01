"""The rounding-error laboratory: it watches the production kernels run."""
