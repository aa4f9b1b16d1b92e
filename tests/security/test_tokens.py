import base64
import hmac
import json
import time
import uuid

import jwt
import pytest
from cryptography.hazmat.primitives.asymmetric import ed25519
from hypothesis import given
from hypothesis import strategies as st

from nf.base.errors import UserError
from nf.sbi.message import Origin, Request
from nf.sbi.problem import Problem
from nf.sbi.routing import Api
from nf.security.keys import load_keys
from nf.security.tokens import OAuth2Settings, TokenChecker
from tests.support.keys import SAVINGS, Authority, ec_key, private_pem, public_pem, rsa_key, token
from tests.support.node import eventually, metric

KEY = ec_key()
DISCOVERY = "/nbsf-management/v1/pcfBindings?ipv4Addr=192.0.2.1"
BSF = Api("bsf", "/nbsf-management/v1", (), "nbsf-management", "BSF")

both_protocols = pytest.mark.parametrize("protocol", ["http2", "http1"])


def bearer(text):
    return {"authorization": f"Bearer {text}"}


def encoded(data):
    return base64.urlsafe_b64encode(data).rstrip(b"=").decode()


def unsigned(algorithm):
    return f"{encoded(json.dumps({'alg': algorithm}).encode())}.{token(KEY).split('.')[1]}"


def signed_with_the_public_key():
    content = unsigned("HS256")
    return f"{content}.{encoded(hmac.digest(public_pem(KEY).encode(), content.encode(), 'sha256'))}"


def jwk(key, algorithm="ES256", **members):
    return {**jwt.get_algorithm_by_name(algorithm).to_jwk(key, as_dict=True), **members}


def status_of(checker, text):
    headers = {b"authorization": f"Bearer {text}".encode()}
    try:
        checker.authorize(Request(b"GET", b"/", b"", headers, Origin("http", "bsf", "")), BSF)
    except Problem as problem:
        return problem.status
    return 200


@pytest.fixture
def key_file(tmp_path):
    (file := tmp_path / "nrf.pem").write_text(public_pem(KEY))
    return file


@pytest.fixture
def guarded(serve, key_file):
    def start(tables=None, **oauth2):
        return serve(oauth2={"public_key_file": str(key_file), **oauth2}, **(tables or {}))

    return start


@pytest.fixture
def checker(key_file):
    return lambda **oauth2: TokenChecker(
        OAuth2Settings(public_key_file=str(key_file), **oauth2), {}
    )


@both_protocols
async def test_every_route_of_every_api_needs_a_token(guarded, protocol):
    node = await guarded()
    assert {api.service for api in node.app.apis} >= {"bsf", "pfd", "bdt"}
    for api in node.app.apis:
        for route in api.routes:
            path = api.root + route.path.replace("{", "").replace("}", "")
            response = await node.client(protocol).request(route.method, path)
            assert response.status_code == 401, path
            assert response.headers["www-authenticate"] == f'Bearer realm="{node.url}{api.root}"'


@both_protocols
async def test_a_bad_token_gets_401_and_is_counted_by_its_reason(guarded, protocol):
    http = (await guarded(issuer="nrf")).client(protocol)
    assert (await http.get(DISCOVERY, headers=bearer(token(KEY)))).status_code == 204
    for reason, text in [
        ("malformed", "nonsense"),
        ("malformed", token(KEY, padding="x" * 7000)),
        ("algorithm", unsigned("none") + "."),
        ("algorithm", signed_with_the_public_key()),
        ("signature", token(ec_key())),
        ("signature", token(rsa_key(), "RS256")),
        ("signature", unsigned("ES256") + "."),
        ("claims", token(KEY, exp=None)),
        ("claims", token(KEY, exp=float("inf"))),
        ("claims", token(KEY, sub=None)),
        ("claims", token(KEY, scope=["nbsf-management"])),
        ("expired", token(KEY, exp=time.time() - 60)),
        ("early", token(KEY, nbf=time.time() + 600)),
        ("issuer", token(KEY, iss="another")),
        ("audience", token(KEY, aud="NEF")),
        ("audience", token(KEY, aud=[str(uuid.uuid4()), None])),
        ("audience", token(KEY, aud="")),
    ]:
        before = metric("nf_token_refusals_total", reason=reason)
        for _ in range(2):
            response = await http.get(DISCOVERY, headers=bearer(text))
            assert response.status_code == 401, reason
            assert response.headers["www-authenticate"].endswith(', error="invalid_token"')
        assert metric("nf_token_refusals_total", reason=reason) == before + 2, reason


@both_protocols
async def test_a_wrong_scope_gets_403_even_after_the_token_opened_another_api(guarded, protocol):
    http = (await guarded()).client(protocol)
    headers = bearer(token(KEY, aud=["NEF", "BSF"], scope="nnef-pfdmanagement nbsf-management-x"))
    fetched = await http.get("/nnef-pfdmanagement/v1/applications/unknown", headers=headers)
    assert fetched.status_code == 404
    response = await http.get(DISCOVERY, headers=headers)
    assert response.status_code == 403
    challenge = response.headers["www-authenticate"]
    assert challenge.endswith('error="insufficient_scope", scope="nbsf-management"')


@both_protocols
async def test_a_northbound_token_reaches_only_its_own_transactions(guarded, protocol):
    http = (await guarded()).client(protocol)
    headers = bearer(token(KEY, sub="af-1", aud="NEF", scope="3gpp-pfd-management"))
    for scs_as_id, status in (("af-1", 200), ("af-2", 403)):
        path = f"/3gpp-pfd-management/v1/{scs_as_id}/transactions"
        assert (await http.get(path, headers=headers)).status_code == status


async def test_the_audience_may_be_the_instance_id_of_that_type(guarded, receiver):
    tables = {"nrf": {"uri": receiver.url}, "server": {"api_root": "http://bsf.example.org"}}
    node = await guarded(tables)
    ids = {request.json["nfType"]: request.json for request in (await receiver.received(3))[:3]}

    async def status(nf_type):
        text = token(KEY, aud=[ids[nf_type]["nfInstanceId"].upper()])
        return (await node.http.get(DISCOVERY, headers=bearer(text))).status_code

    assert (await status("BSF"), await status("NEF")) == (204, 401)
    assert ids["BSF"]["nfServices"][0]["oauth2Required"] is True


async def test_keys_rotate_without_a_restart(guarded, key_file, caplog):
    node, new_key = await guarded(reload_interval=0.02), ec_key()
    old, new = token(KEY), token(new_key)

    async def statuses_are(*expected):
        responses = [await node.http.get(DISCOVERY, headers=bearer(t)) for t in (old, new)]
        return tuple(response.status_code for response in responses) == expected

    assert await statuses_are(204, 401)
    key_file.write_text(public_pem(KEY) + public_pem(new_key))
    await eventually(lambda: statuses_are(204, 204))
    key_file.write_text("half a fi")
    await eventually(lambda: "keeping the old token keys" in caplog.text)
    assert await statuses_are(204, 204)
    key_file.write_text(public_pem(new_key))
    await eventually(lambda: statuses_are(401, 204))


def test_an_instance_id_cannot_be_judged_before_the_store_has_answered(checker):
    tokens = checker()
    tokens.instance_ids = None
    assert status_of(tokens, token(KEY, aud=[str(uuid.uuid4())])) == 503
    assert status_of(tokens, token(KEY)) == 200


def test_free5gc_tokens_pass_when_no_audience_is_required(checker, key_file):
    key_file.write_text(public_pem(rsa_key()))
    free5gc = token(rsa_key(), "RS512", iss="", aud="", iat=int(time.time()) + 60)
    assert status_of(checker(), free5gc) == 401
    relaxed = checker(require_audience=False)
    assert status_of(relaxed, free5gc) == 200
    assert status_of(relaxed, token(rsa_key(), "RS512", aud="UDM")) == 401


def test_a_cached_token_still_expires(checker, monkeypatch):
    tokens, text = checker(leeway=5), token(KEY, exp=2000)
    for now, status in ((1000, 200), (2004, 200), (2005, 401)):
        monkeypatch.setattr("nf.security.tokens.time", lambda now=now: now)
        assert status_of(tokens, text) == status


def test_a_signature_is_checked_once_while_the_cache_has_room(checker, monkeypatch):
    checked, decode = [], jwt.api_jws.decode
    monkeypatch.setattr(jwt.api_jws, "decode", lambda *a: checked.append(a[0]) or decode(*a))
    tokens, (a, b, c), bad = checker(cache_size=2), (token(KEY) for _ in range(3)), token(ec_key())
    for text in (a, b, a, b, bad, bad, c, a):
        status_of(tokens, text)
    assert checked == [text.encode() for text in (a, b, bad, c, a)]


def test_a_flood_of_bad_tokens_is_cut_short_and_spares_known_ones(checker, monkeypatch):
    monkeypatch.setattr("nf.security.tokens.monotonic", lambda: 100)
    tokens, known, unseen = checker(max_failures_per_second=3), token(KEY), token(KEY)
    assert status_of(tokens, known) == 200
    flood = ["nonsense", token(ec_key()), token(KEY, exp=1), token(ec_key())]
    assert [status_of(tokens, text) for text in flood] == [401, 401, 401, 503]
    assert (status_of(tokens, known), status_of(tokens, unseen)) == (200, 503)
    monkeypatch.setattr("nf.security.tokens.monotonic", lambda: 101)
    assert status_of(tokens, unseen) == 200


def test_no_header_or_claim_breaks_the_check(checker):
    tokens = checker()
    values = st.recursive(
        st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
        lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(max_size=2), inner),
        max_leaves=3,
    )

    @given(st.sampled_from(["alg", "kid", "crit", "b64", "exp", "nbf", "aud", "scope"]), values)
    def check(name, value):
        good = {"alg": "ES256", "sub": "a", "aud": "BSF", "scope": "other", "exp": 1 << 40}
        for parts in (({**good, name: value}, good), (good, {**good, name: value})):
            content = ".".join(encoded(json.dumps(part).encode()) for part in parts)
            signature = jwt.get_algorithm_by_name("ES256").sign(content.encode(), KEY)
            assert status_of(tokens, f"{content}.{encoded(signature)}") in (401, 403)

    check()


def test_only_the_pinned_algorithms_pass(checker, key_file):
    edwards = ed25519.Ed25519PrivateKey.generate()
    key_file.write_text("".join(map(public_pem, (KEY, rsa_key(), edwards))))
    texts = [token(rsa_key(), "PS384"), token(rsa_key(), "RS256"), token(edwards, "EdDSA")]
    assert [status_of(checker(), text) for text in texts] == [200, 200, 200]
    assert [status_of(checker(algorithms=("PS384",)), text) for text in texts] == [200, 401, 401]


def test_a_jwks_binds_each_key_to_its_id_algorithm_and_use(checker, key_file):
    other = ec_key()
    keys = [
        jwk(KEY.public_key(), kid="a"),
        jwk(rsa_key().public_key(), "RS256", kid="b", alg="RS256"),
        jwk(other.public_key(), use="enc"),
    ]
    key_file.write_text(json.dumps({"keys": keys}))
    for text, status in [
        (token(KEY), 200),
        (token(KEY, header={"kid": "a"}), 200),
        (token(KEY, header={"kid": "b"}), 401),
        (token(rsa_key(), "RS256"), 200),
        (token(rsa_key(), "RS512"), 401),
        (token(other), 401),
    ]:
        assert status_of(checker(), text) == status


@pytest.mark.parametrize("saving", SAVINGS)
def test_key_files_are_read_however_they_were_saved(checker, key_file, tmp_path, saving):
    authority = Authority(tmp_path, "nrf")
    jwks = json.dumps({"keys": [jwk(authority.key.public_key())]}, indent=1)
    for text in (public_pem(authority.key), authority.file.read_text(), jwks):
        key_file.write_bytes(SAVINGS[saving](text))
        assert status_of(checker(), token(authority.key)) == 200


def test_an_unusable_key_file_is_refused_with_the_cause(key_file):
    for text, cause in [
        ("", "holds no PEM public key"),
        (private_pem(KEY), "private or shared key"),
        (json.dumps(jwk(KEY)), "private or shared key"),
        ('{"keys": [{"kty": "oct", "k": "c2VjcmV0"}]}', "private or shared key"),
        ('{"keys": 1}', "must be a list"),
        ('{"keys": [{"kty": "RSA"}]}', "cannot use"),
        (public_pem(KEY) + public_pem(KEY)[:60], "cut short"),
        (public_pem(KEY).replace("MF", "AA", 1), "block 1 is not a public key"),
        (public_pem(rsa_key(1024)), "1024 bits"),
        (public_pem(rsa_key()), "oauth2.algorithms"),
    ]:
        key_file.write_text(text)
        with pytest.raises(UserError, match=cause):
            load_keys(str(key_file), ["ES256"])
