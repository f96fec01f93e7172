// Run with `produce`, `work` or `workflows`.
import assert from "node:assert/strict";
import { appendFileSync } from "node:fs";
import { setTimeout as sleep } from "node:timers/promises";
import { FlowProducer, Queue, QueueEvents, Worker } from "bullmq";

const { hostname: host, port } = new URL(process.env.REDIS_URL);
const connection = { host, port: Number(port) };
const report = (error) => console.error(error.message);

// A mix of plain, delayed, prioritised, retried and dependent jobs.
async function produce() {
  const queue = new Queue("jobs", { connection }).on("error", report);
  const flows = new FlowProducer({ connection }).on("error", report);
  const job = (number) => ({ name: "plain", queueName: "jobs", data: { number } });
  const kinds = [
    (number) => queue.add("plain", { number }),
    (number) => queue.add("plain", { number }, { delay: 500 }),
    (number) => queue.add("plain", { number }, { priority: 3 }),
    (number) => queue.add("flaky", { number }, { attempts: 3, backoff: 100 }),
    (number) => flows.add({ ...job(number), children: [job(-number)] }),
  ];
  for (let number = 0; ; number++) {
    await kinds[number % kinds.length](number).then(() => appendFileSync("acknowledged", `${number}\n`), report);
    await sleep(3);
  }
}

function work() {
  const perform = async ({ name, data, attemptsMade }) => {
    await sleep(25);
    if (name === "flaky" && attemptsMade === 0) throw new Error("as planned");
    appendFileSync("done", `${data.number}\n`);
  };
  // A job whose fetch the crash cut off comes back once its lock has run out.
  const recovery = { lockDuration: 2000, stalledInterval: 1000, maxStalledCount: 10 };
  new Worker("jobs", perform, { connection, concurrency: 4, ...recovery }).on("error", report);
}

async function workflows() {
  const tasks = {
    clock: () => Date.now(),
    echo: (job) => job.data.number,
    sum: async (job) => Object.values(await job.getChildrenValues()).reduce((a, b) => a + b),
    flaky: (job) => (job.attemptsMade < 2 ? Promise.reject(new Error("as planned")) : job.attemptsMade),
  };
  const queue = new Queue("jobs", { connection });
  const flows = new FlowProducer({ connection });
  const events = new QueueEvents("jobs", { connection });
  await events.waitUntilReady();
  const worker = new Worker("jobs", async (job) => tasks[job.name](job), { connection });
  const result = async (job) => (await job).waitUntilFinished(events);

  const start = Date.now();
  assert.ok((await result(queue.add("clock", {}, { delay: 300 }))) >= start + 300);
  assert.equal(await result(queue.add("flaky", {}, { attempts: 3, backoff: { type: "exponential", delay: 20 } })), 2);
  await assert.rejects(result(queue.add("flaky", {}, { attempts: 2 })), /as planned/);

  const leaf = (number) => ({ name: "echo", queueName: "jobs", data: { number } });
  const sum = (...children) => ({ name: "sum", queueName: "jobs", children });
  assert.equal(await result((await flows.add(sum(sum(leaf(1), leaf(2)), leaf(4)))).job), 7);

  assert.deepEqual(await queue.getJobCounts("completed", "failed"), { completed: 7, failed: 1 });
  assert.equal((await queue.getWorkers()).length, 1);
  await worker.close();
  await queue.obliterate();
  assert.equal(await queue.getCompletedCount(), 0);
  await Promise.all([queue, flows, events].map((each) => each.close()));
}

await { produce, work, workflows }[process.argv[2]]();
