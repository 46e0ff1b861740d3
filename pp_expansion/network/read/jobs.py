from pp_expansion.network.read.candidates import job_by_job, job_of  # noqa: F401
