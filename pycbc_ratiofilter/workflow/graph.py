"""The jobs of a generated workflow, read back from Pegasus's files."""

import re
import shlex
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote, urlparse

import yaml

from pycbc_ratiofilter.errors import InputError


@dataclass(eq=False)
class Job:
    """One run of a program, in a folder where files go by their logical names."""

    #: The program's name in [executables].
    executable: str
    command: list[str]
    inputs: list[str]
    outputs: list[str]
    #: Pegasus's profiles, such as ``profiles["condor"]["request_memory"]``.
    profiles: dict[str, dict[str, str]] = field(default_factory=dict)
    parents: list["Job"] = field(default_factory=list, repr=False)


@dataclass
class Graph:
    """The jobs, and the place of each file that is an input of the workflow or is kept."""

    jobs: list[Job] = field(default_factory=list)
    places: dict[str, Path] = field(default_factory=dict)
    #: Sub-workflows that a job would write as the workflow runs: PyCBC's mini-followups.
    left_out: list[str] = field(default_factory=list)


def read_graph(folder: Path, name: str) -> Graph:
    """Read the workflow ``name`` and those of its sub-workflows that exist before it runs."""
    graph = Graph()
    sites = _load(folder / "sites.yml")["sites"]
    local = next(site for site in sites if site["name"] == "local")
    _read_workflow(folder / f"{name}.dax", graph, local.get("profiles", {}).get("env", {}))
    for output_map in folder.glob("*.map"):
        for match in re.finditer(r'^(\S+) (.+) pool="local"$', output_map.read_text(), re.M):
            graph.places[match[1]] = Path(match[2])
    producers = {output: job for job in graph.jobs for output in job.outputs}
    for job in graph.jobs:
        job.parents += (producers[name] for name in job.inputs if name in producers)
        job.parents = list(dict.fromkeys(job.parents))
    return graph


def with_ancestors(jobs: Iterable[Job]) -> set[Job]:
    """These jobs and all that they wait for."""
    found = set(jobs)
    pending = list(found)
    while pending:
        new = set(pending.pop().parents) - found
        found |= new
        pending += new
    return found


def _load(path: Path) -> Any:
    try:
        with path.open() as stream:
            # The base loader leaves every value as the text that was written.
            return yaml.load(stream, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except (OSError, yaml.YAMLError) as error:
        raise InputError(f"{path} cannot be read: {error}. Generate the workflow anew.") from error


def _read_workflow(path: Path, graph: Graph, environment: dict[str, str]) -> list[Job]:
    """Add the jobs of one Pegasus workflow to ``graph``, and return them."""
    document = _load(path)
    for replica in document.get("replicaCatalog", {}).get("replicas", []):
        for copy in replica["pfns"]:
            if (url := urlparse(copy["pfn"])).scheme in ("", "file"):
                graph.places[replica["lfn"]] = Path(unquote(url.path) if url.scheme else url.path)
    catalogue = document.get("transformationCatalog", {}).get("transformations", [])
    programs = {program["name"]: program for program in catalogue}

    entries = document["jobs"]
    written = {name for entry in entries for name in _files(entry, "output")}
    unwritten = {entry["file"] for entry in entries if entry.get("file") in written}
    graph.left_out += sorted(unwritten)
    members: dict[str, list[Job]] = {}
    for entry in entries:
        if entry.get("file") in unwritten or unwritten.intersection(_files(entry, "output")):
            members[entry["id"]] = []
        elif entry["type"] == "job":
            members[entry["id"]] = [_read_job(entry, programs[entry["name"]], environment)]
            graph.jobs += members[entry["id"]]
        else:
            members[entry["id"]] = _read_workflow(path.parent / entry["file"], graph, environment)
    for dependency in document.get("jobDependencies", []):
        for child in dependency["children"]:
            for job in members[child]:
                job.parents += members[dependency["id"]]
    return [job for jobs in members.values() for job in jobs]


def _files(entry: dict[str, Any], link: str) -> list[str]:
    return sorted(use["lfn"] for use in entry.get("uses", []) if use["type"] == link)


def _read_job(entry: dict[str, Any], program: dict[str, Any], environment: dict[str, str]) -> Job:
    profiles = {"env": dict(environment)}
    for owner in (entry, program):
        for namespace, values in owner.get("profiles", {}).items():
            profiles.setdefault(namespace, {}).update(values)
    executable = profiles["dagman"]["category"]
    try:
        # Pegasus joins the words for a shell. We undo the quoting as it would, and expand nothing.
        arguments = shlex.split(" ".join(entry["arguments"]))
    except ValueError as error:
        raise InputError(f"An option in [{executable}] has an unmatched quote.") from error
    return Job(
        executable=executable,
        command=[program["sites"][0]["pfn"].removeprefix("file://"), *arguments],
        inputs=_files(entry, "input"),
        outputs=_files(entry, "output"),
        profiles=profiles,
    )
