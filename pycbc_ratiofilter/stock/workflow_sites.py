"""What PyCBC's site catalogue says of the sites on which jobs run."""

import os
from configparser import ConfigParser
from typing import Any

from Pegasus.api import SiteCatalog
from pycbc.workflow import pegasus_sites

DEFAULT_SITE = "condorpool_symlink"
#: The sites that stand for the submitting machine's own pool.
POOL_SITES = (DEFAULT_SITE, "condorpool_copy", "condorpool_shared")
#: The HTCondor profile by which a site names its container image.
IMAGE_PROFILE = "My.SingularityImage"


def _profiles(site: str) -> dict[str, dict[str, Any]]:
    # Listing the shared site takes an installed Pegasus, and it has no profile that matters here.
    if site not in pegasus_sites.KNOWN_SITES or site == "condorpool_shared":
        return {}
    catalogue = SiteCatalog()
    pegasus_sites.add_site(catalogue, site, ConfigParser(), out_dir=os.sep)
    return catalogue.sites[site].profiles


def shares_files(site: str) -> bool:
    """Whether a site's jobs reach the submitting machine's files, without HTCondor moving them."""
    transfers = _profiles(site).get("pegasus", {}).get("data.configuration")
    return site in pegasus_sites.KNOWN_SITES and transfers != "condorio"


def default_image(site: str) -> str | None:
    """The container image in which PyCBC runs a site's jobs, if any."""
    return _profiles(site).get("condor", {}).get(IMAGE_PROFILE, "").strip('"') or None
