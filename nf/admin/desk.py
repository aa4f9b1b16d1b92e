"""The operator's procedures in a running replica, for the admin API and the console."""

from nf.admin.status import StatusReport, report_status
from nf.bdt.service import Bdt
from nf.bsf.service import Bsf
from nf.config import Settings
from nf.pfd.service import Pfdf
from nf.rx.procedures.status import RxStatus
from nf.store.client import Store


class Desk:
    """It has every service, also those that `settings` turn off: other replicas may run them."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self.settings = settings
        self.store = store
        self.bsf = Bsf(settings.bsf, store)
        self.pfd = Pfdf(settings.pfd, store)
        self.bdt = Bdt(settings.bdt, store)
        self.rx = RxStatus(store)
        # A status report makes its store disregard a restore, which nothing else here may do.
        self._onlooker = Store(store.url, settings.redis, record_format=False)

    async def status(self) -> StatusReport:
        await self._onlooker.open()
        return await report_status(self.settings, self._onlooker)

    async def aclose(self) -> None:
        await self._onlooker.close()
