"""The whole records of a catalog entry's datasets."""

from tasks.inputs.datasets import Records as Records
from tasks.inputs.datasets import entry_records as entry_records
