"""A program: stock Vosk on the utterances that its input names. It imports nothing of ours.

Its arguments are the model's folder and the sample rate. Each line names a file of 16-bit samples,
and the answer is a line of JSON: a list of its words.
"""

import ctypes
import json
import os
import sys
from pathlib import Path

_CHUNK = 0.25  # seconds. Vosk looks for the end of a sentence after each.


def main() -> None:
    import vosk

    vosk.SetLogLevel(-1)
    rate, past = int(sys.argv[2]), 0.0
    # One serves all, since it remembers the parts of the graph that it has composed.
    recognizer = vosk.KaldiRecognizer(vosk.Model(sys.argv[1]), rate)
    recognizer.SetWords(True)
    for line in sys.stdin.buffer:
        ctypes.CDLL(None).srand(1)  # The dither must not depend on which utterances came before.
        samples = Path(os.fsdecode(line[:-1])).read_bytes()
        size, results = 2 * int(_CHUNK * rate), []
        for start in range(0, len(samples), size):
            if recognizer.AcceptWaveform(samples[start : start + size]):
                results.append(recognizer.Result())
        results.append(recognizer.FinalResult())
        words = (word for result in results for word in json.loads(result).get("result", ()))
        rows = [[w["word"], w["start"] - past, w["end"] - w["start"], w["conf"]] for w in words]
        print(json.dumps(rows), flush=True)
        past += len(samples) / 2 / rate


if __name__ == "__main__":
    main()
