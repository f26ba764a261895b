"""Mean images of handwritten digits, with pixels blanked where parallel-t rules out much ink.

The images are Alpaydin and Kaynak's, from the UCI repository, as scikit-learn ships them.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.datasets import load_digits

import gms
import resampling

digits = load_digits()
images = digits.data / 8 - 1  # from -1 for blank to 1 for full ink


def distance(mean, images):
    return (images - mean).square().sum(1) / 2


figure, axes = pyplot.subplots(2, 10, figsize=(10, 2.4), layout="constrained")
for digit in range(10):
    own = images[digits.target == digit]
    model = gms.Model.from_loss(distance, (own,), start=np.zeros(64))
    result = resampling.parallel_t(model, 6, seed=0)
    band = result.conf_int(0.99, simultaneous=True)  # each pixel at 99.984%
    cleaned = result.params.where(band["upper"] >= 0, -1)
    for row, image in enumerate((result.params, cleaned)):
        axes[row, digit].imshow(image.to_numpy().reshape(8, 8), cmap="gray", vmin=-1, vmax=1)
        axes[row, digit].set(xticks=[], yticks=[])
axes[0, 0].set_ylabel("mean")
axes[1, 0].set_ylabel("cleaned")

print("The fourth row of pixels of the digit 9:", band[24:32].round(2), sep="\n")
pyplot.show()
