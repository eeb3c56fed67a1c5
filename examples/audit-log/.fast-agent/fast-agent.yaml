hooks:
  - event: [after, error, after_tool]
    run: python3 .fast-agent/audit.py
