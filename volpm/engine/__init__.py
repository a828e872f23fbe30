"""From a PyTensor scan to a compiled loop. Nothing here knows a model."""

import logging


def _not_about_a_compiler(record: logging.LogRecord) -> bool:
    return "g++ not detected" not in record.getMessage()


# PyTensor warns on import where it finds no C compiler, which volpm's loops do not need.
_logger = logging.getLogger("pytensor.configdefaults")
_logger.addFilter(_not_about_a_compiler)
try:
    import pytensor  # noqa: F401
finally:
    _logger.removeFilter(_not_about_a_compiler)
