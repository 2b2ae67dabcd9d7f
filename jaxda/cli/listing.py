"""`jaxda list`."""

from jaxda import cases
from jaxda.cli.text import print_table
from jaxda.filters.base import built_in_filters


def list_all() -> None:
    """Show the cases and the filters."""
    rows = [
        (case.name, f"{case.summary}\n  {' '.join(method.label for method in case.methods)}")
        for case in map(cases.get, cases.names())
    ]
    print_table("Cases, for `jaxda twin CASE`", ["case", "what it is, and its filters"], rows)
    rows = [(kind.__name__, (kind.__doc__ or "").splitlines()[0]) for kind in built_in_filters()]
    print_table("Filters", ["filter", "what it is"], rows)
