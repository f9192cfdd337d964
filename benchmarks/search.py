"""A grid search on 300 digits, over csr, eta and sparsity, with ``memory``."""

from tempfile import TemporaryDirectory

from common import Table, arguments, timed
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.svm import SVC

from skcfa import CompressiveCFATransformer

GRID = {"cfa__csr": [0.1, 0.25], "cfa__eta": [1, 16], "cfa__sparsity": [None, 0.005]}


def search(**settings):
    cfa = CompressiveCFATransformer(random_state=0, **settings)
    return timed(GridSearchCV(Pipeline([("cfa", cfa), ("svc", SVC(C=10))]), GRID, cv=2).fit, X, y)


(data, _), table = arguments(__doc__), Table("search")
X, y = (part[:300] for part in data.mnist()[:2])
CompressiveCFATransformer(max_iter=2, sparsity=0.01).fit(X[:40]).score(X[:4])  # It compiles.
for most in ("auto", None):
    with TemporaryDirectory() as memory:
        seconds, found = search(memory=memory, transform_max_iter=most)
    row = {"seconds": seconds, "best accuracy, %": 100 * found.best_score_}
    table.add({"transform_max_iter": str(most), **row})
