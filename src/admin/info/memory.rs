//! The `Memory` section.

use std::sync::atomic::Ordering::Relaxed;

use super::Fields;
use crate::admin::memory::{Breakdown, percentage};
use crate::memory;
use crate::order::Ctx;
use crate::script::HasScripts;

impl Fields {
    /// Adds a size, and its twin for people.
    fn size(&mut self, name: &str, bytes: u64) {
        let power = (bytes.max(1).ilog2() / 10) as usize;
        self.add(name, bytes);
        let human = match ["B", "K", "M", "G", "T", "P"].get(power) {
            Some(unit) if power > 0 => format!("{:.2}{unit}", bytes as f64 / (1u64 << (10 * power)) as f64),
            _ => format!("{bytes}B"),
        };
        self.add(format_args!("{name}_human"), human);
    }
}

pub fn memory(ctx: &mut Ctx<'_>, fields: &mut Fields) {
    let (memory, scripts) = (Breakdown::new(ctx), ctx.engine.scripts());
    let (eval_heap, function_heap) = (scripts.eval_heap_bytes.get(), scripts.function_heap_bytes.get());
    let share = |part, whole| format!("{:.2}%", percentage(part, whole));
    fields.size("used_memory", memory.used as u64);
    fields.size("used_memory_rss", memory.resident as u64);
    fields.size("used_memory_peak", memory.peak as u64);
    fields.add("used_memory_peak_perc", share(memory.used, memory.peak));
    fields.add("used_memory_overhead", memory.overhead());
    fields.add("used_memory_startup", memory.startup);
    fields.add("used_memory_dataset", memory.dataset());
    fields.add("used_memory_dataset_perc", share(memory.dataset(), memory.since_startup()));
    fields.size("total_system_memory", memory::installed() as u64);
    fields.size("used_memory_lua", eval_heap);
    fields.add("used_memory_vm_eval", eval_heap);
    fields.add("used_memory_vm_functions", function_heap);
    fields.size("used_memory_vm_total", eval_heap + function_heap);
    fields.add("used_memory_scripts_eval", memory.scripts);
    fields.size("used_memory_scripts", memory.scripts as u64);
    fields.add("number_of_cached_scripts", scripts.cached.get());
    fields.add("number_of_functions", scripts.functions.get());
    fields.add("number_of_libraries", scripts.libraries.lock().len());
    fields.size("maxmemory", ctx.config().maxmemory);
    fields.add("maxmemory_policy", ctx.config().maxmemory_policy);
    fields.add("mem_fragmentation_ratio", format_args!("{:.2}", memory.fragmentation().0));
    fields.add("mem_fragmentation_bytes", memory.fragmentation().1);
    fields.add("mem_not_counted_for_evict", memory.exempt);
    fields.add("mem_reserved_for_fragmentation", ctx.engine.memory.reserve.load(Relaxed));
    fields.add("mem_replication_backlog", memory.stream[0]);
    fields.add("mem_total_replication_buffers", memory.stream[0] + memory.stream[1]);
    fields.add("mem_clients_slaves", memory.stream[1]);
    fields.add("mem_clients_normal", memory.clients);
    fields.add("mem_aof_buffer", memory.log);
    fields.add("mem_allocator", "mimalloc");
    fields.add("active_defrag_running", 0);
    fields.add("lazyfree_pending_objects", ctx.shards().map(|shard| shard.keys.garbage()).sum::<usize>());
    fields.add("lazyfreed_objects", ctx.shards().map(|shard| shard.keys.freed_later).sum::<u64>());
}
