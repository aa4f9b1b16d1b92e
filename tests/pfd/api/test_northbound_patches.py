"""What AFs really put in a patch."""

from tests.pfd.support import NORTH, SOUTH
from tests.support.bindings import patch
from tests.support.receiver import Receiver

TRANSACTIONS = f"{NORTH}/af1/transactions"


def management(**pfd):
    return {"pfdDatas": {"g": {"externalAppId": "g", "pfds": {"p": {"pfdId": "p", **pfd}}}}}


async def test_a_waiting_report_goes_to_a_new_destination_at_once(serve):
    failure = (200, [{"pfdError": {"status": 500}, "applicationId": ["g"]}])
    async with (
        Receiver(lambda _: failure) as smf,
        Receiver(lambda _: 503) as dead,
        Receiver() as af,
    ):
        http = (await serve(notifier={"retry_initial": 600, "retry_max": 600})).http
        await http.post(
            f"{SOUTH}/subscriptions", json={"notifyUri": smf.url, "supportedFeatures": "0"}
        )
        body = {
            **management(urls=["u"]),
            "supportedFeatures": "2",
            "notificationDestination": dead.url,
        }
        link = (await http.post(TRANSACTIONS, json=body)).json()["self"]
        await dead.received(1)
        assert (await patch(http, link, {"notificationDestination": af.url})).status_code == 200
        assert (await af.received(1))[0].json[0]["externalAppIds"] == ["g"]


async def test_an_empty_source_nf_type_counts_as_absent(node):
    created = await node.http.post(TRANSACTIONS, json=management(urls=["u"], sourceNfType=""))
    assert created.json()["pfdDatas"]["g"]["pfds"] == {"p": {"pfdId": "p", "urls": ["u"]}}
