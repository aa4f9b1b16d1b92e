import pytest
from hypothesis import given
from hypothesis import strategies as st

from nf.nrf.management import Listing, read_listing

ID = "3fa85f64-5717-4562-b3fc-2c963f66afa6"
URI = f"http://nrf.example.org/nnrf-nfm/v1/nf-instances/{ID}"
LINK = {"href": URI}


@pytest.mark.parametrize("links", ["_links", "_link"])
@pytest.mark.parametrize("member", ["item", "items"])
def test_every_known_spelling_is_read(links, member):
    for items in (LINK, [LINK], [{"href": f"{URI}/"}], [{"href": f"{URI}?a=b"}]):
        assert read_listing({links: {member: items, "self": LINK}}) == Listing({ID})
    for none in (None, []):
        body = {links: {member: none, "self": LINK, "totalItemCount": 0}, "nfType": "PCF"}
        assert read_listing(body) == read_listing({}) == Listing(set())


@pytest.mark.parametrize(
    ("body", "ids"),
    [
        ({"_links": [LINK]}, set()),
        ({"_links": {"entries": [LINK]}}, set()),
        ({"nfInstances": [{"nfInstanceId": ID}]}, set()),
        ({"_links": {}, "totalItemCount": 2}, set()),
        ({"_links": {"item": [URI]}}, set()),
        ({"_links": {"item": [LINK, {"href": "/nf-instances/pcf-1"}]}}, {ID}),
    ],
)
def test_what_is_not_understood_is_not_taken_for_nothing(body, ids):
    listing = read_listing(body)
    assert listing.ids == ids
    assert listing.problem


NAMES = st.sampled_from(["_links", "_link", "item", "items", "href", "self", "totalItemCount", "x"])
VALUES = st.recursive(
    st.sampled_from([None, 0, 1, "", "x", URI]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(NAMES, inner, max_size=2),
    max_leaves=5,
)


@given(st.dictionaries(NAMES, VALUES, max_size=2))
def test_any_object_is_read_and_no_id_is_made_up(body):
    assert read_listing(body).ids <= {ID}
