# GitHub's own actions may be named by their major version. Any other needs its commit's hash.
rules:
  unpinned-uses:
    config:
      policies:
        "actions/*": ref-pin
        "*": hash-pin
