"""The typed settings of a run, which come from YAML files, command-line flags or Python arguments.

    settings            `Config`, with the sections for laws, utilities, sharing and W&B.
    table_settings      The section that says how a table of scenarios is read.
    training_settings   The sections for the two training stages and the Trainer.
    bill_settings       The rules of a bill, which are not part of a run's config.
    section             The base class of all sections, and the types of their values.
    validation          Turns plain values into a `Config`, or into one readable error.
    overrides           Parses flags, and merges them with config files.
    yaml_files          Reads and writes YAML.
    parts               Describes a class that the user supplies, such as a network or a callback.
    user_code           Imports the user's classes and functions by name.

Nothing here imports torch, so a mistake in a config is reported at once.

The names, the order and the defaults of the keys determine the YAML that a run saves. Digests of that YAML decide
whether a run can be resumed, so changing any of them can stop existing runs from resuming.
"""
