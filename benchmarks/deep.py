"""The paper's two layers on 100 digits: their filters, and which recovers better at a low csr."""

from common import FIGURES, Table, arguments
from matplotlib import pyplot

from skcfa import CompressiveCFATransformer, DeepCFATransformer
from skcfa.metrics import psnr
from skcfa.plotting import plot_filters, plot_images

data, _ = arguments(__doc__)
training, test = data.mnist()[0][:5000], data.hundred_digits()

deep = DeepCFATransformer(prior="l1", random_state=0).fit(training)
figure = pyplot.figure(figsize=(9, 5.6), layout="constrained")
panels = figure.subfigures(1, 2, width_ratios=(1, 3))
for layer, (panel, filters) in enumerate(zip(panels, deep.projected_components_, strict=True), 1):
    plot_filters(filters, n_columns=3 if layer == 1 else 9, figure=panel).suptitle(f"Layer {layer}")
figure.savefig(FIGURES / "deep_filters.png", dpi=80)

# With prior="l1" the filters do not depend on csr or layer, so they are learned only once.
table, shown = Table("deep_l1"), {"original": test}
for csr in (0.02, 0.04, 0.06, 0.1, 0.15):
    row = {"csr": csr}
    for layer, filters in enumerate(deep.projected_components_, 1):
        cfa = CompressiveCFATransformer(csr=csr, prior="l1", dictionary=filters, random_state=0)
        images = cfa.fit(training).reconstruct(test)
        row[f"layer {layer}"] = psnr(test, images)
        if csr in (0.02, 0.06):
            shown[f"csr {csr}, layer {layer}"] = images
    table.add(row)
plot_images(shown).savefig(FIGURES / "deep_recoveries.png", dpi=70)
