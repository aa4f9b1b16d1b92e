"""The catalogue files of `nf pfd`: YAML, JSON, CSV and Excel workbooks."""
