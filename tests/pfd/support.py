"""An AF's requests, and an SMF that keeps its copy of the PFDs from notifications."""

from nf.ops.audit import Audit
from nf.pfd.files.formats import read_catalogue
from nf.pfd.model import Pfd
from nf.pfd.procedures.catalogue import OperatorCatalogue
from nf.pfd.store.applications import PfdStore
from tests.support import contract
from tests.support.node import eventually

SOUTH = "/nnef-pfdmanagement/v1"
NORTH = "/3gpp-pfd-management/v1"
NOTIFICATION = {
    "type": "array",
    "minItems": 1,
    "items": {"$ref": "#/components/schemas/PfdChangeNotification"},
}


def pfd(name, url):
    return {"pfdId": name, "urls": [url]}


def data(application, **urls):
    pfds = {name: pfd(name, url) for name, url in (urls or {"p": "u"}).items()}
    return {"externalAppId": application, "pfds": pfds}


def management(*datas, **members):
    return {"pfdDatas": {item["externalAppId"]: item for item in datas}, **members}


def by_id(applications):
    return {item["applicationId"]: {p["pfdId"]: p for p in item["pfds"]} for item in applications}


def reading(content, name, limit=10**6, **options):
    encoded = content.encode() if isinstance(content, str) else content
    return read_catalogue(encoded, name, limit, **options)


def read(content, name):
    return reading(content, name).catalogue


def audit(store):
    return Audit(store, "command", "a test")


async def provision(store, catalogue, limit=10**6, **options):
    """`catalogue` is `{application: {pfdId: url}}`."""
    wanted = {
        name: tuple(Pfd(pfd_id, urls=(url,)) for pfd_id, url in urls.items())
        for name, urls in catalogue.items()
    }
    await OperatorCatalogue(PfdStore(store), limit).apply(wanted, audit=audit(store), **options)


async def create(http, *datas, af="af1", **members):
    response = await http.post(f"{NORTH}/{af}/transactions", json=management(*datas, **members))
    assert response.status_code == 201, response.text
    return response.headers["location"]


async def subscribe(http, uri, features="0", **members):
    body = {"notifyUri": uri, "supportedFeatures": features, **members}
    response = await http.post(f"{SOUTH}/subscriptions", json=body)
    assert response.status_code == 201, response.text
    return response.headers["location"]


async def fetch_all(http):
    response = await http.get(f"{SOUTH}/applications")
    assert response.status_code == 200
    return by_id(response.json())


async def settled(store):
    """Waits until every notification has been acknowledged."""

    async def empty():
        return not await store.read("ZCARD", b"nf:{pfd}:outbox:due")

    await eventually(empty, 60)


def replay(requests):
    """The copy that an SMF has after applying these notifications, as TS 29.251 says to."""
    copy = {}
    for request in requests:
        contract.check_schema(contract.PFD, NOTIFICATION, request.json)
        for change in request.json:
            name = change["applicationId"]
            if change.get("removalFlag"):
                copy.pop(name, None)
                continue
            pfds = copy[name] = copy[name] if change.get("partialFlag") else {}
            for content in change["pfds"]:
                if len(content) == 1:
                    pfds.pop(content["pfdId"], None)
                else:
                    pfds[content["pfdId"]] = content
    return copy
