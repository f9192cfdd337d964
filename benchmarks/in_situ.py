"""The network, adapted to 200 faces from their measurements alone, beside the shipped one."""

from common import Table, arguments, timed

from skcfa import CompressiveCFATransformer, recover
from skcfa.metrics import psnr

faces = arguments(__doc__)[0].faces()[0]
cfa = CompressiveCFATransformer(
    csr=0.3, sensing="hadamard", prior="learned", learn_from="measurements", random_state=0
)
seconds, _ = timed(cfa.fit, faces)
shipped = psnr(faces, recover(cfa.measure(faces), cfa.sensing_, (64, 64)))
adapted = psnr(faces, cfa.reconstruct(faces))
Table("in_situ").add({"shipped": shipped, "adapted": adapted, "fit, s": round(seconds)})
