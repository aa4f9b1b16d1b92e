"""Finding, reaching and watching Redis servers, and running the embedded one."""
