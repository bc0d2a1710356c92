"""`--help` for the commands that have hundreds of flags: those that most people need, on one screen."""

from __future__ import annotations

ALL_FLAGS = "--help_all"
_MODEL = {
    "--model.source NAME": "timm/NAME, a Hugging Face name, a class path, a file or a URL",
    "--model.weights FILE": "your weights: a state dict, safetensors or a checkpoint",
    "--model.classes NAMES": "a,b,c in the model's order, a file, or the training folder",
    "--model.input_shape [C,H,W]": "if you trained at another size than the source's",
    "--data.source FOLDER": "class folders, an .npz or .parquet file, or a data set's name",
}
_ATTACK = {
    "--data.count N": "how many images to attack; by default all",
    "--data.balanced true": "take them from every class in turn",
    "--model.attack NAME": "auto is the strongest; `robusteval attacks` lists all",
    "--model.queries N": "the most queries for one image; by default 4000",
    "--model.norm NORM": "l2, linf or l0",
    "--model.epsilon SIZE": "an image counts as fooled within this, such as 0.5 or 2/255",
}
_GATES = {
    "--baseline RUN": "exit with 3 if the model is really worse than in that run",
    "--min_median_l2 SIZE": "exit with 3 under this distance",
    "--gate_on closest": "let thresholds count the gradient search's examples too",
}
_TRAINING = {
    "--trainer.max_epochs N": "by default 10",
    "--model.learning_rate RATE": "the peak rate of AdamW",
    "--data.batch_size N": "by default 64",
    "--data.augment true": "shift and mirror the training images",
    "--trainer.callbacks+=CLASS": "robusteval.callbacks.AdversarialTraining hardens the model",
    "--report": "attack the first and the last weights on unseen images",
}
_OUTPUT = {
    "--out FOLDER": "where to write; the same command resumes it",
    "--config FILE": "these settings as YAML",
}
_WANDB = {"--wandb": "log to Weights & Biases"}
PAGES = {
    "test": ("Attack a model, and write a run folder with a report.", _MODEL | _ATTACK | _GATES | _OUTPUT | _WANDB),
    "check": ("See whether the model is fed rightly, and how long a test will take.", _MODEL | _ATTACK | _OUTPUT),
    "fit": ("Train or fine-tune a model.", _MODEL | _TRAINING | _OUTPUT | _WANDB),
}


def short_help(command: str) -> str:
    about, flags = PAGES[command]
    lines = [f"usage: robusteval {command} --model.source NAME --data.source FOLDER [options]", "", about, ""]
    lines += [f"  {flag:28} {meaning}" for flag, meaning in flags.items()]
    return "\n".join([*lines, "", f"`robusteval {command} {ALL_FLAGS}` lists every flag."])
