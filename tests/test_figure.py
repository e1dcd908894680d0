import pickle

import matplotlib
import pytest
from matplotlib import pyplot

from jboost._io.plots.style import new_figure


@pytest.mark.filterwarnings("ignore:.*non-interactive")
def test_a_figure_joins_pyplot_only_when_it_is_shown():
    matplotlib.use("agg")
    pyplot.close("all")
    with new_figure(None, 3, 2) as figure:
        figure.subplots().plot([1, 2])
    assert not pyplot.get_fignums()
    assert pickle.loads(pickle.dumps(figure))._repr_png_().startswith(b"\x89PNG")
    figure.show()
    figure.show()
    assert [pyplot.figure(number) for number in pyplot.get_fignums()] == [figure]
    assert figure.get_size_inches().tolist() == [3, 2]
    pyplot.close(figure)
