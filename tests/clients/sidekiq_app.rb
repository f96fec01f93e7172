# Sidekiq's jobs. Run as a program with `produce` or `workflows`.
require "sidekiq"
require "sidekiq/api"

Redis.silence_deprecations = true
Sidekiq.logger.level = Logger::WARN
Sidekiq.options[:poll_interval_average] = 0.2

def record(name, line) = File.write(name, "#{line}\n", mode: "a")

class Numbered
  include Sidekiq::Worker

  def perform(number)
    record("held", number) if File.exist?("hold")
    sleep 0.02 while File.exist?("hold")
    record("done", number)
  end
end

class Doomed
  include Sidekiq::Worker
  sidekiq_options retry: 1

  def perform
    record("attempts", "attempt")
    raise "as planned"
  end
end

def produce
  0.step do |number|
    Numbered.perform_async(number)
    record("acknowledged", number)
    sleep 0.005
  rescue Redis::BaseError
    sleep 0.05
  end
end

def workflows
  Numbered.perform_in(0.5, 0)
  Sidekiq::Client.push_bulk("class" => Numbered, "args" => (1..20).map { [_1] })
  Doomed.perform_async
  sleep 0.05 until Sidekiq::RetrySet.new.size == 1
  Sidekiq::RetrySet.new.each { _1.reschedule(Time.now) }
  sleep 0.05 until Sidekiq::DeadSet.new.size == 1 && Sidekiq::Stats.new.processed == 23
  raise "wrong attempts" unless File.readlines("attempts").size == 2
  raise "wrong jobs" unless File.readlines("done").map(&:to_i).sort == (0..20).to_a
  raise "wrong processes" unless Sidekiq::ProcessSet.new.size == 1
end

send(ARGV.fetch(0)) if $PROGRAM_NAME == __FILE__
