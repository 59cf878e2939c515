/ip firewall address-list add list=trusted address=192.0.2.1
/ip firewall address-list add list=bad address=198.51.100.7
