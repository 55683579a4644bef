"""Which qubits the service has, and a history for each."""

import threading
import time
from contextlib import suppress

from atm_tracker.base.errors import InputError, ServiceError
from atm_tracker.monitor.history import History
from atm_tracker.service.client import Client

_ASK_S = 2.0


class Qubits:
    """Follows a service in threads, also across a restart with other qubits."""

    def __init__(self, client: Client) -> None:
        self.client, self.only = client, _followed(client)
        self.several: dict[str, History] = {}
        """Empty while the service has one qubit, or has never answered."""
        self._known: dict[str, History] = {}
        self._ask()
        threading.Thread(target=self._keep_asking, name="qubits", daemon=True).start()

    def _keep_asking(self) -> None:
        while True:
            time.sleep(_ASK_S)
            self._ask()

    def _ask(self) -> None:
        with suppress(InputError, ServiceError):
            names = list(self.client.statuses())
            names = names if len(names) > 1 else []
            for name in set(names) - set(self._known):
                self._known[name] = _followed(self.client.of(name))
            self.several = {name: self._known[name] for name in names}


def _followed(client: Client) -> History:
    history = History()
    threading.Thread(target=history.follow, args=(client,), name="history", daemon=True).start()
    return history
