from hypothesis import example, given
from hypothesis import strategies as st

from nf.http import urls
from nf.http.client import ClientError

PIECES = ["a", "B", "1", "/", "//", ".", "..", ":", ":80", "?", "#", "@", "%2F", "[::1]", " ", "ü"]


def outcome(parse, url):
    try:
        return parse(url)
    except ClientError:
        return None


@example("http://", "[::1]@/")
@given(
    st.sampled_from(["http://", "https://", "HTTP://", "ftp://", "http://host", "http://host/"]),
    st.lists(st.sampled_from(PIECES), max_size=6).map("".join),
)
def test_a_url_means_the_same_when_its_origin_is_parsed_apart(start, rest):
    assert outcome(urls.parse_url, start + rest) == outcome(urls._parse, start + rest)


def test_a_url_loses_its_user_and_its_fragment():
    endpoint = urls.Endpoint("https", "::1", 443)
    assert urls.parse_url("https://me@[::1]/a?b#c") == urls.Url(endpoint, "[::1]", "/a?b")
