"""Declarations: families, means, shock laws and the model that joins them."""

import volpm.engine  # noqa: F401  (it loads PyTensor quietly)
