// Round-robin broadcast on ns-3's SimpleChannel, with a handler at each node that reads the time.
// Usage: broadcast NODES ROUNDS. Prints the seconds that it took, set-up included, and the receptions.

#include <chrono>
#include <cstdio>
#include <cstdlib>

#include <ns3/core-module.h>
#include <ns3/network-module.h>

using namespace ns3;

static long heard = 0;
static Time latest;

static bool Receive(Ptr<NetDevice>, Ptr<const Packet>, uint16_t, const Address&) {
    ++heard;
    latest = Simulator::Now();
    return true;
}

static void Send(Ptr<NetDevice> device, int roundsLeft) {
    device->Send(Create<Packet>(12), device->GetBroadcast(), 1);
    if (roundsLeft > 1) {
        Simulator::Schedule(Seconds(1), &Send, device, roundsLeft - 1);
    }
}

int main(int argumentCount, char** arguments) {
    if (argumentCount != 3) {
        return 2;
    }
    const int count = std::atoi(arguments[1]), rounds = std::atoi(arguments[2]);
    const auto start = std::chrono::steady_clock::now();
    NodeContainer nodes(count);
    SimpleNetDeviceHelper helper;
    helper.SetChannelAttribute("Delay", TimeValue(NanoSeconds(200)));
    const NetDeviceContainer devices = helper.Install(nodes);
    for (int number = 0; number < count; ++number) {
        devices.Get(number)->SetReceiveCallback(MakeCallback(&Receive));
        Simulator::Schedule(Seconds((number + 0.5) / count), &Send, devices.Get(number), rounds);
    }
    Simulator::Run();
    Simulator::Destroy();
    const std::chrono::duration<double> taken = std::chrono::steady_clock::now() - start;
    std::printf("%.9f %ld\n", taken.count(), heard);
}
