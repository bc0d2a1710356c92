from mlserver import MLModel
from mlserver.codecs import NumpyCodec
from mlserver.types import InferenceResponse
from numpy_model import scores


class Runtime(MLModel):
    async def predict(self, payload):
        output = NumpyCodec.encode_output("scores", scores(NumpyCodec.decode_input(payload.inputs[0])))
        return InferenceResponse(model_name=self.name, model_version=self.version, outputs=[output])
