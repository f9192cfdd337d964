"""
A colour photograph
===================

The filters are learned on one photograph, and recover another, of another size, from 15% of its
Hadamard measurements. No matrix is ever built.

The photographs are scikit-learn's samples, by danielbuechele and vultilion on Flickr (CC BY 2.0).
"""

from matplotlib import pyplot
from sklearn.datasets import load_sample_image

from skcfa import CompressiveCFATransformer
from skcfa.metrics import psnr
from skcfa.plotting import plot_images

training = [load_sample_image("china.jpg")[::2, ::2]]
scene = [load_sample_image("flower.jpg")[60:400:2, 140:500:2]]

cfa = CompressiveCFATransformer(csr=0.15, sensing="hadamard", noise=0, max_iter=30, random_state=0)
recovered = cfa.fit(training).reconstruct(scene)
print(f"{psnr(scene, recovered, data_range=255):.1f} dB")
plot_images({"original, and\nrecovered": [*scene, *recovered]})
pyplot.show()
