"""
A pipeline and a grid search
============================

How many measurements, and how many non-zero codes, does classification need? The filters are
learned once, and the paper's objective, ``prior="l1"``, has no prior to choose, so fits are quick.
"""

import numpy as np
from matplotlib import pyplot
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer, ConvDictionaryLearner
from skcfa.datasets import load_mnist_sample

X, y = load_mnist_sample(return_X_y=True)
learner = ConvDictionaryLearner(max_iter=40, random_state=0).fit(X[-500:])
cfa = CompressiveCFATransformer(dictionary=learner, prior="l1", max_iter=20, random_state=0)
pipe = Pipeline([("cfa", cfa), ("svc", SVC(C=10))])

grid = {"cfa__csr": [0.05, 0.1, 0.3], "cfa__sparsity": [0.0005, 0.002, 0.02]}
search = GridSearchCV(pipe, grid, cv=2, refit=False).fit(X[:200], y[:200])
print(search.best_params_)

accuracy = search.cv_results_["mean_test_score"].reshape(3, 3)
_, axes = pyplot.subplots()
axes.imshow(accuracy, cmap="Blues", vmin=0.2, vmax=1.5)
for (row, column), value in np.ndenumerate(accuracy):
    axes.text(column, row, f"{value:.0%}", ha="center", va="center")
axes.set_yticks(range(3), grid["cfa__csr"])
axes.set_xticks(range(3), grid["cfa__sparsity"])
axes.set(xlabel="sparsity", ylabel="csr", title="Accuracy, from 100 training digits")
pyplot.show()
