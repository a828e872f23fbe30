"""A message that tells a user what to write has a case that writes it."""

from tests.cures import (
    test_books,
    test_command,
    test_data,
    test_files,
    test_forecasts,
    test_inference,
    test_models,
    test_own_models,
    test_pymc,
    test_trees,
)
from tests.cures.messages import naming_code

#: These mention an option or a call, and advise nothing.
NO_ADVICE = (
    "events leave the price unchanged",
    "durations are zero",
    "residuals are exactly zero",
    "so lags={} was used",
)
#: No known input brings these about.
NOT_MET = (
    "The likelihood is higher under the hypothesis",
    "The correlations' likelihood is not finite",
    "no float of a known shape",
)


def test_no_message_lacks_a_case():
    modules = (
        test_books,
        test_data,
        test_files,
        test_forecasts,
        test_inference,
        test_models,
        test_own_models,
        test_pymc,
        test_trees,
    )
    cures = [test_files.TOO_WIDE, *(cure for module in modules for cure in module.CURES)]
    known = [words for cure in cures for words in cure.words]
    known += [words for cure in test_command.CURES for words in cure[0].split(" | ")]
    known = [words for words in known if len(words) > 12] + [
        test_command.SEED,
        *NO_ADVICE,
        *NOT_MET,
    ]
    left = [
        f"{place} {text}"
        for place, text in naming_code()
        if not any(words in text for words in known)
    ]
    assert not left, "\n".join(left)
