/* The launcher, and the processes that it starts. It learns late what is wanted, and tells late
 * what has ended. With the external launcher this is the operator, who tells the engine nothing. */
#include "parties.h"

process_t sim_processes[SIM_PROCESSES];

static struct {
    tb_buf_t wanted;
    bool is_stale;
} launcher;

void launcher_notify(void) {
    launcher.is_stale = true;
}

static bool lists(const tb_buf_t *refs, const tb_job_ref_t *ref) {
    for (size_t at = 0; at < refs->len; at += sizeof *ref)
        if (strcmp(((const tb_job_ref_t *)(refs->data + at))->id, ref->id) == 0)
            return true;
    return false;
}

static void add_external(tb_buf_t *refs, tb_job_type_t type, const char *name,
                         const tb_launch_t *launch) {
    const tb_job_ref_t ref = tb_job_ref(type, name, launch->revision, launch->job_id);
    tb_buf_add(refs, TB_BYTES_OF(ref));
}

static void read_wanted(tb_buf_t *refs) {
    if (sim.conf->launcher != TB_LAUNCHER_EXTERNAL) {
        tb_scheduler_wanted(tb_engine_scheduler(sim.engine), refs);
        return;
    }
    const tb_channel_t *channels = tb_conf_channels(sim.conf);
    for (size_t i = 0; i < sim.conf->model_count; i++)
        add_external(refs, TB_JOB_LLM, sim.conf->models[i].name, &sim.conf->models[i].launch);
    for (size_t i = 0; i < sim.conf->channel_count; i++)
        add_external(refs, TB_JOB_CHANNEL, channels[i].name, &channels[i].launch);
}

bool launcher_wants(const tb_job_ref_t *ref) {
    tb_buf_t refs = {0};
    read_wanted(&refs);
    const bool is_wanted = lists(&refs, ref);
    tb_buf_free(&refs);
    return is_wanted;
}

bool process_can_act(size_t index, tb_job_type_t type) {
    const process_t *process = &sim_processes[index];
    return process->state == SIM_RUNNING && process->ref.type == type &&
           (sim.is_calm || sim.now >= process->hangs_until);
}

static void cut_off(size_t index) {
    llm_jobs_cut_off(index);
    channel_jobs_cut_off(index);
}

/* Its connections may outlive it, until the launcher has told of its end. */
void process_exit(size_t index, bool has_failed) {
    sim_trace("job %zu exits%s", index, has_failed ? " with a failure" : "");
    sim_processes[index].state = SIM_EXITED;
    sim_processes[index].has_failed = has_failed;
    if (!sim_fault(50))
        cut_off(index);
}

static bool start(const tb_job_ref_t *ref) {
    process_t *unused = NULL;
    for (process_t *process = sim_processes; process < sim_processes + SIM_PROCESSES; process++) {
        if (process->state == SIM_UNUSED)
            unused = unused ? unused : process;
        else if (strcmp(process->ref.id, ref->id) == 0)
            return false;
    }
    if (!unused)
        return false;
    sim_trace("job %td starts for %s as %s", unused - sim_processes, ref->name, ref->id);
    *unused = (process_t){*ref, .state = SIM_RUNNING};
    if (sim_fault(5))
        process_exit((size_t)(unused - sim_processes), true);
    return true;
}

static bool tend(size_t index) {
    process_t *process = &sim_processes[index];
    if (process->state == SIM_UNUSED ||
        (process->state == SIM_RUNNING && channel_jobs_is_handing_over(index)))
        return false;
    const bool is_external = sim.conf->launcher == TB_LAUNCHER_EXTERNAL;
    if (!lists(&launcher.wanted, &process->ref) || (is_external && process->state == SIM_EXITED)) {
        sim_trace("job %zu is removed", index);
        process->state = SIM_UNUSED;
    } else if (process->state == SIM_EXITED) {
        sim_trace("job %zu is reported", index);
        process->state = SIM_REPORTED;
        tb_engine_job_ended(
            sim.engine, &(tb_job_state_t){process->ref, true, process->has_failed, sim_chance(20),
                                          .cause = "exited",
                                          .was_outdated = !process->has_failed && sim_chance(20)});
    } else {
        return false;
    }
    cut_off(index);
    return true;
}

static void offer_for_adoption(void) {
    tb_job_state_t found[SIM_PROCESSES];
    size_t count = 0;
    SIM_EACH (i, SIM_PROCESSES) {
        const process_t *process = &sim_processes[i];
        if (process->state != SIM_UNUSED)
            found[count++] = (tb_job_state_t){process->ref, .ended = process->state != SIM_RUNNING};
    }
    sim_trace("the launcher finds %zu Jobs", count);
    tb_engine_adopt(sim.engine, found, count);
}

bool launcher_work(void) {
    if (tb_engine_is_starting(sim.engine)) {
        offer_for_adoption();
        return true;
    }
    if (launcher.is_stale && (sim.is_calm || sim_chance(70))) {
        launcher.is_stale = false;
        launcher.wanted.len = 0;
        read_wanted(&launcher.wanted);
        return true;
    }
    SIM_EACH (i, SIM_PROCESSES)
        if (tend(i))
            return true;
    SIM_EACH (i, launcher.wanted.len / sizeof(tb_job_ref_t))
        if (start((const tb_job_ref_t *)launcher.wanted.data + i))
            return true;
    return false;
}

bool launcher_disturb(void) {
    const size_t index = sim_below(SIM_PROCESSES / 4);
    if (sim_processes[index].state != SIM_RUNNING || !sim_fault(80))
        return false;
    if (sim_chance(35)) {
        process_exit(index, true);
    } else if (sim_chance(50)) {
        sim_trace("job %zu hangs", index);
        sim_processes[index].hangs_until = sim.now + (tb_ms_t)sim_below(60 * TB_SECOND);
    } else {
        sim_trace("job %zu loses its connection", index);
        cut_off(index);
    }
    return true;
}

/* Only child Jobs go with the server. */
void launcher_cut_off(void) {
    for (size_t i = 0; i < SIM_PROCESSES; i++) {
        cut_off(i);
        if (sim.conf->launcher == TB_LAUNCHER_PROCESS)
            sim_processes[i].state = SIM_UNUSED;
    }
    launcher.wanted.len = 0;
}
