# lazy-loader reads these imports, and needs them to be relative.
from .assimilate.arrays import estimate_drift
from .codec.arrays import compress_array, decompress_array
from .core.errors import DemassimError, InputError, OutputError, SettingsError, SurveyRejectedError
from .core.progress import Progress
from .core.version import __version__
from .geostat.arrays import fit_hirvonen, fit_hirvonen_to_grid, krige_points
from .geostat.covariance import Hirvonen
from .geostat.kriging import kriging_weights
from .gridding.bcf import bcf
from .ground.classifier import find_ground
from .jobs.job import job_schema
from .jobs.result import JobResult
from .jobs.run import run_job
from .roads.settings import DrapeSettings
from .simulate.scenario import Scenario
from .surface.interpolation import Surface
from .update.settings import UpdateSettings
from .workflows.assess import AssessResult, assess_model
from .workflows.change.command import ChangeResult, measure_change
from .workflows.compile import CompileResult, compile_kernels
from .workflows.compress import CompressResult, compress_model
from .workflows.decompress import DecompressResult, decompress_model
from .workflows.demo import DemoResult, demo
from .workflows.drape.command import DrapeResult, drape_network
from .workflows.filter import FilterResult, filter_model
from .workflows.grid import GriddingResult, grid_survey
from .workflows.ground import GroundResult, classify_ground
from .workflows.inspect.command import InspectResult, inspect_file
from .workflows.mesh import MeshResult, mesh_model
from .workflows.osm import OsmResult, add_osm_heights
from .workflows.predictor_table import PredictorTable, compare_predictors
from .workflows.profile import ProfileResult, profile_model
from .workflows.resample import ResampleResult, resample_model
from .workflows.sample import SampleResult, sample_model
from .workflows.synth import SynthResult, synth
from .workflows.terrain import TerrainResult, derive_terrain
from .workflows.update.command import UpdateResult, update_model
from .workflows.volume.command import VolumeResult, measure_volume

__all__ = [
    "AssessResult",
    "ChangeResult",
    "CompileResult",
    "CompressResult",
    "DecompressResult",
    "DemassimError",
    "DemoResult",
    "DrapeResult",
    "DrapeSettings",
    "FilterResult",
    "GriddingResult",
    "GroundResult",
    "Hirvonen",
    "InputError",
    "InspectResult",
    "JobResult",
    "MeshResult",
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
    "grid_survey",
    "inspect_file",
    "job_schema",
    "krige_points",
    "kriging_weights",
    "measure_change",
    "measure_volume",
    "mesh_model",
    "profile_model",
    "resample_model",
    "run_job",
    "sample_model",
    "synth",
    "update_model",
]
