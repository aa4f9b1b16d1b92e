import pytest

from nf.store.servers.url import StoreUrl, mask_password, parse_url


@pytest.mark.parametrize(
    ("url", "parsed"),
    [
        ("redis://db", StoreUrl("single", (("db", 6379),))),
        ("rediss://u:p%40@[::1]:7/2", StoreUrl("single", (("::1", 7),), True, "u", "p@", 2)),
        ("unix:///run/r.sock?db=3", StoreUrl("single", (("/run/r.sock", 0),), db=3)),
        ("redis+cluster://a,b:7", StoreUrl("cluster", (("a", 6379), ("b", 7)))),
        ("redis+cluster://a , b:7", StoreUrl("cluster", (("a", 6379), ("b", 7)))),
        (
            "rediss+sentinel://:p@a,b:7/main/1",
            StoreUrl("sentinel", (("a", 26379), ("b", 7)), True, "", "p", 1, "main"),
        ),
    ],
)
def test_each_form(url, parsed):
    assert parse_url(url) == parsed


@pytest.mark.parametrize(
    ("url", "reason"),
    [
        ("db:6379", "must begin with"),
        ("redis://", "bad host"),
        ("redis://a:x", "bad host"),
        ("redis://a,b", "several hosts"),
        ("redis://a?ssl=true", "no option"),
        ("redis+sentinel://a", "name the primary"),
        ("redis+cluster://a/1", "0 in a cluster"),
    ],
)
def test_a_bad_url_says_why(url, reason):
    with pytest.raises(ValueError, match=reason):
        parse_url(url)


def test_the_password_is_masked():
    assert mask_password("redis://user:p@ss@db:1/0") == "redis://user:***@db:1/0"
    assert mask_password("redis://ops@corp:hunter2@db") == "redis://ops@corp:***@db"
    assert mask_password("redis://db:1/0") == "redis://db:1/0"
