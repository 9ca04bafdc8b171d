# The public names. The package, its tests and docs/api.md all read them from this file.
from catalyst_lit.building.build import build as build
from catalyst_lit.building.fitting import fit as fit
from catalyst_lit.building.recipe import Recipe as Recipe
from catalyst_lit.building.run import Run as Run
from catalyst_lit.errors import CatalystError as CatalystError
from catalyst_lit.evaluation.recall import RetrievalSet as RetrievalSet
from catalyst_lit.model.catalyzer import Catalyzer as Catalyzer
from catalyst_lit.model.frozen import Layer as Layer
from catalyst_lit.model.frozen import Network as Network
from catalyst_lit.model.losses import koleo_loss as koleo_loss
from catalyst_lit.model.rank_losses import Groups as Groups
from catalyst_lit.model.rank_losses import ListwiseLoss as ListwiseLoss
from catalyst_lit.model.rank_losses import RankLoss as RankLoss
from catalyst_lit.model.rank_losses import TripletLoss as TripletLoss
from catalyst_lit.quantizers.base import FixedQuantizer as FixedQuantizer
from catalyst_lit.quantizers.base import Quantizer as Quantizer
from catalyst_lit.quantizers.kernels import available_kernels as available_kernels
from catalyst_lit.quantizers.kernels import get_kernel as get_kernel
from catalyst_lit.quantizers.kernels import set_kernel as set_kernel
from catalyst_lit.quantizers.lattice import SphereLattice as SphereLattice
from catalyst_lit.quantizers.sign import SignQuantizer as SignQuantizer
from catalyst_lit.quantizers.trellis import Trellis as Trellis
from catalyst_lit.runtime import get_threads as get_threads
from catalyst_lit.runtime import set_threads as set_threads
from catalyst_lit.search.export import FrozenCatalyzer as FrozenCatalyzer
from catalyst_lit.search.export import export_onnx as export_onnx
from catalyst_lit.search.export import export_torch as export_torch
from catalyst_lit.search.filters import IdFilter as IdFilter
from catalyst_lit.search.index import Index as Index
from catalyst_lit.search.merging import merge as merge
from catalyst_lit.search.model import Model as Model
from catalyst_lit.search.model import Shortcuts as Shortcuts
from catalyst_lit.search.serving import ShardedIndex as ShardedIndex
from catalyst_lit.search.shards import build_shards as build_shards
from catalyst_lit.spec import Spec as Spec
from catalyst_lit.training.callbacks.evaluation import ValidateRecall as ValidateRecall
from catalyst_lit.training.callbacks.guard import Guard as Guard
from catalyst_lit.training.callbacks.negatives import MineNegatives as MineNegatives
from catalyst_lit.training.datamodule import NeighbourDataModule as NeighbourDataModule
from catalyst_lit.training.module import CatalyzerModule as CatalyzerModule
from catalyst_lit.training.training_data import TrainingData as TrainingData
from catalyst_lit.vectors.reading import read_vectors as read_vectors

__version__: str
__all__: list[str]
