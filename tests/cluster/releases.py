"""The earlier releases, and what each of them runs and leaves with its default values."""

FIRST_RELEASE, SECOND_RELEASE, THIRD_RELEASE = "3d270f7", "61a18e2", "59d62c8"
DEFAULT = {"worker": 2, "notifier": 2, "redis": 1}
DATA = "persistentvolumeclaim/data-nf-cluster-redis-0"
