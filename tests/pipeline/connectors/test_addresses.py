"""The settings in a bigquery:// address."""

from urllib.parse import quote, quote_plus

import pytest
from hypothesis import given
from hypothesis import strategies as st

from peekproof.pipeline.connectors.bigquery import BigQueryTable
from peekproof.transforms.errors import UserError

TYPED = [
    "referrer LIKE '%facebook%'",
    "referrer LIKE '%face'",
    "price + tax > 10",
    "phone = '+44 20'",
    "flags & 4 = 4",
    "team = 'R&D' AND city = 'Zürich'",
    "value>0",
]
AMBIGUOUS = ["name LIKE '%41bc'", "price+tax>10", "code='50%25'", "page LIKE '%25shop%25'", "a='x'+AND+b%3E0"]


def where(condition):
    return BigQueryTable.parse(f"bigquery://web-shop/web/events?where={condition}&columns=a,b").where


@pytest.mark.parametrize("condition", TYPED)
def test_a_typed_condition_is_taken_as_typed(condition):
    assert where(condition) == condition


@pytest.mark.parametrize("condition", AMBIGUOUS)
def test_one_that_could_be_either_is_refused_with_its_encoding(condition):
    with pytest.raises(UserError, match="could be typed as it is") as refusal:
        where(condition)
    assert f"where={quote(condition, '')};" in str(refusal.value)


@pytest.mark.parametrize("condition", TYPED + AMBIGUOUS)
def test_an_encoded_condition_is_decoded(condition):
    as_in_a_browser = quote(condition, "!'()*")
    assert where(quote(condition)) == where(quote_plus(condition)) == where(as_in_a_browser) == condition


@given(st.text("%+ &='2ace", max_size=8))
def test_a_typed_text_is_never_altered(text):
    condition = f"page LIKE '{text}'"
    try:
        assert where(condition) == condition
    except UserError:
        assert where(quote(condition)) == condition


@pytest.mark.parametrize("query", ["colums=a", "where=a>0&where=b>0", "where=page LIKE '%a&b=c%'"])
def test_other_settings_are_refused(query):
    with pytest.raises(UserError, match="no settings but columns and where"):
        BigQueryTable.parse(f"bigquery://web-shop/web/events?{query}")
