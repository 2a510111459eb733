import json
from pathlib import Path
from urllib.parse import unquote

from dmrinoise.io.derivative import link_to_study
from dmrinoise.io.links import StudyLinks
from dmrinoise.io.outputs import Outputs

SCAN, OTHER = Path("sub-1/dwi/sub-1_dir-PA_dwi.nii"), Path("sub-1/dwi/sub-1_dir-AP_dwi.nii")


def dataset(folder, **description):
    folder.mkdir(parents=True)
    (folder / "dataset_description.json").write_text(json.dumps(description))
    return folder


def links_in(folder):
    return json.loads((folder / "dataset_description.json").read_text())["DatasetLinks"]


def resolve(uri, folder):
    """As the BIDS specification does."""
    _, name, path = uri.split(":", 2)
    return (folder / unquote(links_in(folder)[name] if name else "") / unquote(path)).resolve()


def test_every_link_leads_where_it_did_in_the_study(tmp_path):
    study = dataset(tmp_path / "my study", DatasetLinks={"raw": "../first", "doi": "doi:10.1/x"})
    results = dataset(tmp_path / "deep/out")
    links = StudyLinks.between(study, results)
    link_to_study(results, links, Outputs(force=True))
    targets = [f"bids::{OTHER}", f"dwi/{OTHER.name}", f"bids:raw:{OTHER}"]
    fields = links.relink({"IntendedFor": targets, "Note": "see bids::x"}, [SCAN])
    expected = [study / OTHER, study / OTHER, tmp_path / "first" / OTHER]
    assert [resolve(uri, results) for uri in fields["IntendedFor"]] == expected
    assert [resolve(uri, results) for uri in fields["Sources"]] == [study / SCAN]
    assert (fields["Note"], links_in(results)["doi"]) == ("see bids::x", "doi:10.1/x")


def test_a_users_own_link_stays(tmp_path):
    results = dataset(tmp_path / "out", DatasetLinks={"raw": "doi:10.1/x"})
    link_to_study(results, StudyLinks.between(tmp_path, results), Outputs(force=True))
    assert links_in(results) == {"raw": "doi:10.1/x"}
