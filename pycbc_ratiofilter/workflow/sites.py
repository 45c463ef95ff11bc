"""Where a job runs: its site, its container image, and whether it sees the workflow's folder."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from pycbc.workflow import WorkflowConfigParser

from pycbc_ratiofilter.errors import InputError
from pycbc_ratiofilter.stock.workflow_sites import (
    DEFAULT_SITE,
    IMAGE_PROFILE,
    POOL_SITES,
    default_image,
    shares_files,
)

_IMAGE_OPTION = re.compile(r"condor\|(\+|my\.)singularityimage", re.IGNORECASE)
_PYCBC_IMAGE = re.compile(r"\bpycbc/pycbc-el\d+\b")
_LIBRARY_PATH = "env|LD_LIBRARY_PATH"


@dataclass(frozen=True)
class Place:
    """Jobs in equal places find the same programs at the same paths."""

    site: str
    #: None outside a container.
    image: str | None
    #: Whether Pegasus starts the container, and not HTCondor.
    pegasus_container: bool = False

    @property
    def sees_workflow_folder(self) -> bool:
        # What a container mounts cannot be known from here.
        return self.image is None and shares_files(self.site)


def place_of(cp: WorkflowConfigParser, name: str, sections: list[str] | None = None) -> Place:
    """The place of the entry ``name`` of [executables], whose jobs read ``sections``."""
    own = [f"pegasus_profile-{section}" for section in reversed(sections or [name])]
    sites = [
        cp.get(section, "pycbc|site") for section in own if cp.has_option(section, "pycbc|site")
    ]
    primary = cp.get("pegasus_profile", "pycbc|primary_site", fallback=DEFAULT_SITE)
    site = (sites[0] if sites else primary).strip()
    if image := cp.get(f"pegasus_profile-{name}", "container|image", fallback=None):
        return Place(site, image, pegasus_container=True)
    for section in filter(cp.has_section, [*own, f"pegasus_profile-{site}", "pegasus_profile"]):
        for option in filter(_IMAGE_OPTION.fullmatch, cp.options(section)):
            return Place(site, cp.get(section, option).strip('" '))
    return Place(site, default_image(site))


def check_image(name: str, program: str, place: Place) -> None:
    """Refuse a job of ours whose container is known to lack ``program``."""
    if place.image is None:
        return
    root = Path(place.image)
    if root.is_dir() and os.path.lexists(root / program.lstrip("/")):
        return
    if root.is_dir():
        fault = f"which has no {program}"
    elif _PYCBC_IMAGE.search(place.image):
        fault = "which is PyCBC's own and lacks pycbc_ratiofilter"
    else:
        return
    option = "container|image" if place.pegasus_container else f"condor|{IMAGE_PROFILE}"
    raise InputError(
        f"The jobs of [executables] {name} would run on the site {place.site} in the image "
        f"{place.image}, {fault}. Build an image from workflow_configs/container.def and give it "
        f"as [pegasus_profile-{name}] {option}, or run these jobs outside a container. For "
        "the stages after filtering, [workflow-ratiofilter] after-filtering = pycbc also serves."
    )


def library_path_overrides(cp: WorkflowConfigParser) -> list[str]:
    """Overrides that hand this shell's LD_LIBRARY_PATH to the pool's jobs: Pegasus drops it."""
    path = os.environ.get("LD_LIBRARY_PATH", "")
    if not re.fullmatch(r"[\w./@+=,~:-]+", path) or cp.has_option("pegasus_profile", _LIBRARY_PATH):
        return []
    sections = [f"pegasus_profile-{site}" for site in POOL_SITES]
    return [f"{s}:{_LIBRARY_PATH}:{path}" for s in sections if not cp.has_option(s, _LIBRARY_PATH)]
