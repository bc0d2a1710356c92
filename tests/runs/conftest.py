from ..serving.conftest import no_plots  # noqa: F401
