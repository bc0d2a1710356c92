"""Getting a user's images into one form, or saying clearly why not."""

from robusteval.data.datamodule import ImageData
from robusteval.data.selection import select_images
from robusteval.data.sources import load_images

__all__ = ["ImageData", "load_images", "select_images"]
