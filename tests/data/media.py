"""Compressed audio and video, made as encoders make them."""

import io

import av
import numpy as np
import soundfile


def sweep(seconds, rate, seed=0):
    """[samples]: tones that glide, so that no stretch is like another."""
    times = np.arange(round(seconds * rate)) / rate
    glides = np.random.default_rng(seed).uniform([200, 20], [1200, 90], (4, 2))
    tones = (np.sin(2 * np.pi * (f * times + depth * np.sin(times * 1.3))) for f, depth in glides)
    return (0.1 * sum(tones)).astype(np.float32)


def by_libsndfile(samples, rate, kind, subtype=None, **options):
    soundfile.write(file := io.BytesIO(), samples, rate, subtype, format=kind, **options)
    return file.getvalue()


def by_ffmpeg(samples, rate, kind, codec, *, video=0, start=0, gap=0, **options):
    """`video` is the seconds of pictures. The sound begins at `start`, and halts for `gap`."""
    samples = np.ascontiguousarray(samples.reshape(len(samples), -1).T, np.float32)
    layout = {1: "mono", 2: "stereo", 8: "7.1"}[len(samples)]
    with av.open(file := io.BytesIO(), "w", kind, container_options=options) as out:
        sound = out.add_stream(codec, rate, layout=layout)
        sound.codec_context.bit_rate = min(4 * rate, 64000) * len(samples)
        if video:
            pictures = out.add_stream("libvpx" if kind == "webm" else "mpeg4", 25)
            pictures.codec_context.width = pictures.codec_context.height = 16
            for number in range(video * 25):
                picture = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8), "rgb24")
                picture.pts = number
                out.mux(pictures.encode(picture))
            out.mux(pictures.encode(None))
        frame = av.AudioFrame.from_ndarray(samples, "fltp", layout)
        frame.sample_rate, frame.pts = rate, round(start * rate)
        packets = [*sound.encode(frame), *sound.encode(None)]
        for packet in packets[len(packets) // 2 :] if gap else ():
            packet.pts = packet.dts = packet.pts + round(gap / packet.time_base)
        out.mux(packets)
    return file.getvalue()
