"""The settings and metrics references, made from the code. `make docs` writes them."""

import importlib
import json
from pathlib import Path
from typing import get_args

import msgspec
from prometheus_client import REGISTRY

from nf.config import RELOADABLE, SECTIONS, about_key

DOCS = Path(__file__).parents[2] / "docs"

SETTINGS = """# Settings

A flag outranks the environment, which outranks the TOML file named by `--config` or `NF_CONFIG`.
[Choosing the store](operating.md#choosing-the-store) has the rules for `redis.url` and
`redis.data_dir`. An unknown key or a bad value stops start-up with a message that names it.
The file may be as large as 128 MiB, which holds the largest BDT plan.
A setting that is marked as reloadable
[changes without a restart](../guides/production.md#changing-the-settings).

```toml
[server]
workers = 4

[bsf]
replace = "always"
max_age = "24h"
```

A setting in seconds takes a number, or a duration such as `"500ms"`, `"1h30m"` or `"7d"`. The units
are `ms`, `s`, `m`, `h`, `d` and `w`.

In the environment a setting is `NF_SECTION__KEY`, with two underscores. A list is comma-separated
or JSON, and a table is JSON. The variables that Kubernetes injects for a Service, such as
`NF_PORT`, are ignored.

```sh
NF_SERVER__WORKERS=4 NF_NOTIFIER__ALLOW=10.0.0.0/8,smf nf config show | grep 'workers = 4'
```
"""

METRICS = """# Metrics

Each replica serves the sum over its processes at `/metrics` on the ops port, with the usual
`process_` metrics. Labels have a bounded set of values, and never hold a UE's identity or address.
The label `peer` names the 64 busiest peers of each role, and the rest are combined as `other`.
[Monitoring](../monitoring.md) has the dashboard and the alerts, and says how to combine the gauges
that every replica reports.

| Metric | Type | Labels | Meaning |
|---|---|---|---|
"""


def settings_page():
    page = SETTINGS
    for section, keys in SECTIONS.items():
        page += f"\n## [{section}]\n\n| Key | Default | Meaning |\n|---|---|---|\n"
        for name, key in keys.items():
            default = key.default_factory() if key.default is msgspec.NODEFAULT else key.default
            shown = f"`{json.dumps(msgspec.to_builtins(default))}`"
            meaning = about_key(key).description
            choices = [f"`{c}`" for c in get_args(get_args(key.type)[0]) if isinstance(c, str)]
            if choices and not all(choice in meaning for choice in choices):
                meaning += f" One of {', '.join(choices)}."
            if f"{section}.{name}" in RELOADABLE:
                meaning += " **Reloadable.**"
            page += f"| `{name}` | {'' if default in ('', (), {}, None) else shown} | {meaning} |\n"
    return page


def metrics_page():
    importlib.import_module("nf.runtime.supervisor")
    rows = set()
    for collector in REGISTRY._collector_to_names:
        names = getattr(collector, "_labelnames", ())
        for family in collector.collect():
            name = family.name + "_total" * (family.type == "counter")
            labels = ", ".join(f"`{label}`" for label in names)
            if name.startswith("nf_"):
                rows.add(f"| `{name}` | {family.type} | {labels} | {family.documentation} |\n")
    return METRICS + "".join(sorted(rows))


PAGES = {"reference/settings.md": settings_page, "reference/metrics.md": metrics_page}

if __name__ == "__main__":
    for file, make in PAGES.items():
        (DOCS / file).write_text(make())
