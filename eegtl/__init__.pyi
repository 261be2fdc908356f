from .alignment.encoding import TangentEncoder
from .alignment.galia import GALIA
from .alignment.rpa import RPA
from .alignment.signal import Aligner, RunningAligner, align
from .alignment.tsa import TSA
from .api.classifier import TransferClassifier
from .api.results import Results
from .api.run import run
from .data.load import read_dataset
from .data.sources.simulated import simulated_raw
from .data.trials import Trials
from .decoding.decoder import Decoder, load
from .errors import EegtlError
from .methods.base import Access, Method
from .methods.deep.adapters.base import Adapter
from .methods.estimator import Estimator
from .registry import register, storable
from .training.datamodule import TrialsDataModule
from .training.module import NetworkModule
from .training.objective import Objective
from .training.objectives import CORAL, DANN, MCC, MMD, LabelSmoothing, Mixup
from .training.store import load_network

__version__: str
__all__ = [
    "CORAL",
    "DANN",
    "GALIA",
    "MCC",
    "MMD",
    "RPA",
    "TSA",
    "Access",
    "Adapter",
    "Aligner",
    "Decoder",
    "EegtlError",
    "Estimator",
    "LabelSmoothing",
    "Method",
    "Mixup",
    "NetworkModule",
    "Objective",
    "Results",
    "RunningAligner",
    "TangentEncoder",
    "TransferClassifier",
    "Trials",
    "TrialsDataModule",
    "align",
    "load",
    "load_network",
    "read_dataset",
    "register",
    "run",
    "simulated_raw",
    "storable",
]
