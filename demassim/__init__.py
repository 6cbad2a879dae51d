"""Keep digital elevation models current. The public API is what `__all__` lists."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from demassim.core.errors import DemassimError, InputError, OutputError, SettingsError, SurveyRejectedError
from demassim.core.progress import Progress
from demassim.core.version import __version__

if TYPE_CHECKING:
    from demassim.assimilate.arrays import estimate_drift
    from demassim.codec.arrays import compress_array, decompress_array
    from demassim.geostat.arrays import fit_hirvonen, fit_hirvonen_to_grid, krige_points
    from demassim.geostat.covariance import Hirvonen
    from demassim.geostat.kriging import kriging_weights
    from demassim.gridding.bcf import bcf
    from demassim.ground.classifier import find_ground
    from demassim.jobs.job import job_schema
    from demassim.jobs.result import JobResult
    from demassim.jobs.run import run_job
    from demassim.roads.settings import DrapeSettings
    from demassim.simulate.scenario import Scenario
    from demassim.surface.interpolation import Surface
    from demassim.update.settings import UpdateSettings
    from demassim.workflows.assess import AssessResult, assess_model
    from demassim.workflows.compile import CompileResult, compile_kernels
    from demassim.workflows.compress import CompressResult, compress_model
    from demassim.workflows.decompress import DecompressResult, decompress_model
    from demassim.workflows.demo import DemoResult, demo
    from demassim.workflows.drape.command import DrapeResult, drape_network
    from demassim.workflows.filter import FilterResult, filter_model
    from demassim.workflows.ground import GroundResult, classify_ground
    from demassim.workflows.inspect.command import InspectResult, inspect_file
    from demassim.workflows.osm import OsmResult, add_osm_heights
    from demassim.workflows.predictor_table import PredictorTable, compare_predictors
    from demassim.workflows.profile import ProfileResult, profile_model
    from demassim.workflows.resample import ResampleResult, resample_model
    from demassim.workflows.sample import SampleResult, sample_model
    from demassim.workflows.synth import SynthResult, synth
    from demassim.workflows.terrain import TerrainResult, derive_terrain
    from demassim.workflows.update.command import UpdateResult, update_model
    from demassim.workflows.volume.command import VolumeResult, measure_volume

__all__ = [
    "AssessResult",
    "CompileResult",
    "CompressResult",
    "DecompressResult",
    "DemassimError",
    "DemoResult",
    "DrapeResult",
    "DrapeSettings",
    "FilterResult",
    "GroundResult",
    "Hirvonen",
    "InputError",
    "InspectResult",
    "JobResult",
    "OsmResult",
    "OutputError",
    "PredictorTable",
    "ProfileResult",
    "Progress",
    "ResampleResult",
    "SampleResult",
    "Scenario",
    "SettingsError",
    "Surface",
    "SurveyRejectedError",
    "SynthResult",
    "TerrainResult",
    "UpdateResult",
    "UpdateSettings",
    "VolumeResult",
    "__version__",
    "add_osm_heights",
    "assess_model",
    "bcf",
    "classify_ground",
    "compare_predictors",
    "compile_kernels",
    "compress_array",
    "compress_model",
    "decompress_array",
    "decompress_model",
    "demo",
    "derive_terrain",
    "drape_network",
    "estimate_drift",
    "filter_model",
    "find_ground",
    "fit_hirvonen",
    "fit_hirvonen_to_grid",
    "inspect_file",
    "job_schema",
    "krige_points",
    "kriging_weights",
    "measure_volume",
    "profile_model",
    "resample_model",
    "run_job",
    "sample_model",
    "synth",
    "update_model",
]

# Loaded on first use, so that `demassim --help` imports no numerical library.
_HOMES = {
    "codec.arrays": ("compress_array", "decompress_array"),
    "geostat.arrays": ("fit_hirvonen", "fit_hirvonen_to_grid", "krige_points"),
    "geostat.covariance": ("Hirvonen",),
    "geostat.kriging": ("kriging_weights",),
    "jobs.job": ("job_schema",),
    "jobs.result": ("JobResult",),
    "jobs.run": ("run_job",),
    "roads.settings": ("DrapeSettings",),
    "simulate.scenario": ("Scenario",),
    "surface.interpolation": ("Surface",),
    "gridding.bcf": ("bcf",),
    "assimilate.arrays": ("estimate_drift",),
    "ground.classifier": ("find_ground",),
    "update.settings": ("UpdateSettings",),
    "workflows.assess": ("AssessResult", "assess_model"),
    "workflows.compile": ("CompileResult", "compile_kernels"),
    "workflows.compress": ("CompressResult", "compress_model"),
    "workflows.decompress": ("DecompressResult", "decompress_model"),
    "workflows.demo": ("DemoResult", "demo"),
    "workflows.drape.command": ("DrapeResult", "drape_network"),
    "workflows.filter": ("FilterResult", "filter_model"),
    "workflows.ground": ("GroundResult", "classify_ground"),
    "workflows.inspect.command": ("InspectResult", "inspect_file"),
    "workflows.osm": ("OsmResult", "add_osm_heights"),
    "workflows.predictor_table": ("PredictorTable", "compare_predictors"),
    "workflows.profile": ("ProfileResult", "profile_model"),
    "workflows.resample": ("ResampleResult", "resample_model"),
    "workflows.sample": ("SampleResult", "sample_model"),
    "workflows.synth": ("SynthResult", "synth"),
    "workflows.terrain": ("TerrainResult", "derive_terrain"),
    "workflows.update.command": ("UpdateResult", "update_model"),
    "workflows.volume.command": ("VolumeResult", "measure_volume"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"demassim.{module}"), name)
    raise AttributeError(f"module 'demassim' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
