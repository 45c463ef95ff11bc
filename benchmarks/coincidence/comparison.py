"""Whether two files of one stage are equal, up to the order of rows and rounding."""

from pathlib import Path

import h5py
import numpy as np

from pycbc_ratiofilter.files import VERSION_KEY

#: PyCBC averages in single precision, which a coefficient from one or two triggers magnifies.
TOLERANCES = {"fit_coeff": 1e-5, "stat": 1e-5}
ROUNDING = 1e-6


def differences(ours: Path, stock: Path) -> list[str]:
    """The datasets and attributes that differ. References count by their number alone."""
    (left, left_attributes), (right, right_attributes) = contents(ours), contents(stock)
    found = [f"only one has {name}" for name in sorted(left.keys() ^ right.keys())]
    found += [name for name in left if name in right and not _equal(name, left[name], right[name])]
    for name in sorted((left_attributes.keys() | right_attributes.keys()) - {VERSION_KEY}):
        one, other = left_attributes.get(name), right_attributes.get(name)
        if not (one == other or (isinstance(one, float) and np.isclose(one, other, 1e-12, 0))):
            found.append(f"attribute {name}")
    return found


def contents(path: Path) -> tuple[dict[str, np.ndarray], dict]:
    """A file's datasets, with triggers and coincidences in a fixed order, and its attributes."""
    datasets = {}

    def add(name, item):
        if isinstance(item, h5py.Dataset):
            datasets[name] = np.array(item.shape) if item.dtype.kind == "O" else item[()]

    with h5py.File(path) as file:
        file.visititems(add)
        attributes = dict(file.attrs)
    if "stat" in datasets:
        kinds = ("/trigger_id", "/time", "template_id")
        keys = [name for kind in kinds for name in datasets if name.endswith(kind)]
        rows = [name for name in datasets if not name.startswith("segments/")]
    else:
        rows = [name.removesuffix("_template") for name in datasets if name.count("/") == 1]
        rows = [name for name in set(rows) if f"{name}_template" in datasets]
        keys = [name for name in sorted(rows) if name.endswith(("/snr", "/end_time"))]
        if keys:
            # Number the templates' runs as they lie, so that their order is compared too.
            templates = datasets[keys[0].partition("/")[0] + "/template_id"]
            datasets["run"] = np.cumsum(np.diff(templates, prepend=-1) != 0)
            keys.append("run")
    if keys:
        order = np.lexsort([datasets[name] for name in keys])
        datasets.update({name: datasets[name][order] for name in rows})
    return datasets, attributes


def _equal(name: str, ours: np.ndarray, stock: np.ndarray) -> bool:
    if ours.shape != stock.shape or ours.dtype.kind != stock.dtype.kind:
        return False
    if name.endswith("fit_coeff"):
        with np.errstate(divide="ignore"):
            return np.allclose(1 / ours, 1 / stock, ROUNDING, TOLERANCES["fit_coeff"], True)
    if name == "stat":
        return np.allclose(ours, stock, ROUNDING, TOLERANCES[name], equal_nan=True)
    if "/" in name and not name.startswith("fit_by_template/"):
        return ours.dtype == stock.dtype and np.array_equal(ours, stock, equal_nan=True)
    return np.allclose(ours, stock, ROUNDING if ours.dtype.kind == "f" else 0, 0, equal_nan=True)
