"""Opening a file through PyAV."""

import io

import av
import numpy as np

from gemini.media.readers.ffmpeg import open_container


def test_a_tag_need_not_be_utf8():
    file = io.BytesIO()
    with av.open(file, "w", "mp4") as container:
        container.metadata["title"] = "cafe title"
        stream = container.add_stream("aac", 8000, layout="mono")
        frame = av.AudioFrame.from_ndarray(np.zeros((1, 8000), np.float32), "fltp", "mono")
        frame.rate, frame.pts = 8000, 0
        container.mux(stream.encode(frame) + stream.encode(None))
    content = file.getvalue().replace(b"cafe title", "café title".encode("latin-1"))
    assert content != file.getvalue()
    with open_container(io.BytesIO(content), "sound") as container:
        assert sum(frame.samples for frame in container.decode(audio=0)) >= 8000
