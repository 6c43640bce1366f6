"""Files, and other libraries' images. LPS, voxel and file conventions exist only in here."""

from jaxreg.io.images.formats import load_image, save_image
from jaxreg.io.points.formats import load_points, save_points
from jaxreg.io.points.point_list import Points
from jaxreg.io.recipes.documents import load_recipe, save_recipe
from jaxreg.io.transforms.formats import load_transform, save_transform

__all__ = [
    "Points",
    "load_image",
    "load_points",
    "load_recipe",
    "load_transform",
    "save_image",
    "save_points",
    "save_recipe",
    "save_transform",
]
